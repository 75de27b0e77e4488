"""The public Python surface of ems-features. Everything outside this list is private."""
