"""Single arrays, times and options, from any container to plain numbers."""
