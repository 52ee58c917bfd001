#!/usr/bin/env bash
# Remake one of the example runs from nothing, with Quantum ESPRESSO and Wannier90.
#
#     examples/run_recipe.sh NAME FOLDER    (NAME: a folder here that has a recipe, such as cr2o3)
set -euo pipefail
name=${1:?give the name of an example}
folder=${2:?give a new folder to work in}
examples=$(cd "$(dirname "$0")" && pwd)
export OMP_NUM_THREADS=1

mkdir -p "$folder/pseudo"
mkdir "$folder/$name"
cp "$examples/$name"/recipe/*.in "$examples/$name/$name.win" "$folder/$name"

cd "$folder/pseudo"
for pseudo in $(grep -o '[^ ]*\.UPF' "../$name/scf.in"); do
  ld1.x <"$examples/pseudo/${pseudo%.UPF}.ld1.in" >"${pseudo%.UPF}.out"
done

cd "../$name"
pw.x -in scf.in >scf.out                     # the self-consistent density
pw.x -in nscf.in >nscf.out                   # Bloch states on the full mesh
wannier90.x -pp "$name"                      # which overlaps are wanted
pw2wannier90.x -in pw2wan.in >pw2wan.out     # .eig, .amn and .mmn
wannier90.x "$name"                          # .chk, _tb.dat and the rest
echo "done; now run: w90conn $folder/$name"
