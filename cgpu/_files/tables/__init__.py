"""Works out how a table of text is laid out."""
