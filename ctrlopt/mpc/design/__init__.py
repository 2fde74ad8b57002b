"""Arguments to a checked `Design`, with its terminal cost and units. It imports no other room."""
