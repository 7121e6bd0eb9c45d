"""What each part of the model and of the search is worth, found by taking it out."""
