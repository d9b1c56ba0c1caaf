def compare(folder):
    pass
