from distgini.commands.options import Options


def run(options: Options) -> None:
    pass
