"""Reading and writing any file with care: encodings, tables, typed records and safe writes."""
