"""Result classes, and their display and storage."""
