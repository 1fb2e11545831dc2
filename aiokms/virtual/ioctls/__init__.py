"""One function for each ioctl. It takes the calling file and the argument, or raises `OSError`."""
