"""Files: users' tables, and saved fits."""
