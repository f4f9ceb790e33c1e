"""What the server and the witness share."""
