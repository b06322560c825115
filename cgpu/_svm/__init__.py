"""Linear SVMs, with or without a projection."""
