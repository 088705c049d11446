"""The one checking layer: whatever users have goes in, clean float64 arrays come out."""
