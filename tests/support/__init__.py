"""What several test modules share. They never import each other."""
