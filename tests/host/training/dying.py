"""A job that kills its worker. It has a module of its own so that workers import nothing heavy."""

import os


def counted_job(tally, deaths, progress):
    with tally.open("a") as file:
        file.write("x")
    if len(tally.read_text()) <= deaths:
        os._exit(1)
    return tally.name
