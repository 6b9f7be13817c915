def warn_of_risks(*arguments: object) -> None:
    pass
