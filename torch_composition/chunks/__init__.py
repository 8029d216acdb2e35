"""One large batch's exact gradient: over chunks of it, and over the ranks."""
