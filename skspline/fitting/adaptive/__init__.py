"""What makes the penalty vary from place to place: lakes, calm ground and steps."""
