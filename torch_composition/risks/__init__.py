"""The built-in objectives. Each is written on the public names, as a user's own would be."""
