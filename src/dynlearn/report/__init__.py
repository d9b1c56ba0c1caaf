"""Figures and the HTML page, drawn from stored results."""


def write_report(folder, config, metrics, verdict, arrays, progress):
    folder.report.write_text("")
