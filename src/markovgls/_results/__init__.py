"""What a fit returns: the result, its tests, its summary and its plots."""
