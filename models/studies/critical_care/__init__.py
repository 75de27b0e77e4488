"""Critical-care cars: a second fleet, moved among regions by a score network (Tluli 2024, chapters 6-7)."""
