"""Three ways to get Γ and α: a sliding window, lists of neighbours, or one dense factorisation."""
