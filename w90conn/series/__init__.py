"""θ along a series: of structures, of ab initio meshes, of field strengths, or around a pump."""
