def starts_towards_saddles(search):
    return [], None


def missing_saddle(setup, best, saddles):
    return None
