"""The list of packages, which pyproject.toml cannot discover since conf/ lies outside src/."""

from setuptools import find_packages, setup

setup(packages=[*find_packages("src"), "dynlearn.conf"])
