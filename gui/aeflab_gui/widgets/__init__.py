"""Small widgets and the themes. They know nothing of the bench."""
