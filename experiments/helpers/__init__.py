"""What the experiments share. Like them, it uses only the library's public names."""
