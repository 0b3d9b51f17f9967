def main() -> None:
    # Imported here, since each worker process loads the launching script again and needs no command line.
    from reweigh.cli import app

    app(prog_name="reweigh")


if __name__ == "__main__":
    main()
