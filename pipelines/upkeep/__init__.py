"""Maintenance of a store: verifying, backing up, restoring and erasing. Callers hold `Store.exclusive`."""
