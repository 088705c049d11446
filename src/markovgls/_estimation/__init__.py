"""The likelihood of the noise parameters, and the search for its maximum."""
