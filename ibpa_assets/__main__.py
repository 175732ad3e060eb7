"""`python -m ibpa_assets` is the `ibpa` command."""

from ibpa_assets.cli import main

if __name__ == "__main__":
    main()
