"""The care of a store: verifying, backing up, restoring and erasing."""
