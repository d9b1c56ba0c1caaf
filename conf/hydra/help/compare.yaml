app_name: dynlearn compare
template: |
  Compare all the runs below a folder. Writes summary.csv, tables and report.html there.

    dynlearn compare runs=multirun/my-sweep
