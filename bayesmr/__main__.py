"""``python -m bayesmr``."""

from bayesmr.cli import app

if __name__ == "__main__":
    app(prog_name="bayesmr")
