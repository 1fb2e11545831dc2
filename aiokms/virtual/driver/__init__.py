"""What a kernel driver does: it builds the card, checks and makes commits, and keeps files."""
