"""The sequential dual methods: SSD and NSSD."""
