"""Times of any type as whole numbers of ticks. Start at encode.py."""
