"""What a card is made of, and how a scene gets to its screens. Nothing here checks a request."""
