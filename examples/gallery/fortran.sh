#!/bin/sh
# A Fortran program goes in, and a Fortran 4D-Var links the adjoint that comes out.
#
#   sh examples/gallery/fortran.sh [OVERRIDE...]
#
# It needs gcc and gfortran, and dynlearn's environment on the PATH. Overrides go to training.
set -eu
sources=$(cd "$(dirname "$0")/../fortran" && pwd)
picture=$PWD/fortran.png
mkdir -p outputs/fortran
cd outputs/fortran

# 1. Learn the program's step from at most 2,000 calls. A second run finds the model there.
gfortran -O2 -o model "$sources/model.f90"
[ -f run/model.safetensors ] || python -m dynlearn train system=program \
    'system.command=[./model,"{input}","{output}","{dt}"]' 'system.u0=[1,1,20]' \
    system.dt=0.02 system.max_calls=2000 logger=none hydra.run.dir=run "$@" >&2

# 2. Export it, and link it into the 4D-Var.
python -m dynlearn export run=run format=c to=. >&2
gcc -O3 -c surrogate.c
gfortran -O2 -o assimilate surrogate.f90 "$sources/assimilate.f90" surrogate.o

# 3. Take the truth from the program itself: a run onto the attractor, then 50 steps.
echo 1 1 20 >state.txt
: >truth.txt
for dt in 5 $(yes 0.02 | head -n 50); do
    ./model state.txt next.txt "$dt"
    mv next.txt state.txt
    cat state.txt >>truth.txt
done

# 4. Recover its start from noisy observations.
./assimilate <truth.txt >assimilate.log
grep RMS assimilate.log
python "$sources/plot.py" "$picture"
