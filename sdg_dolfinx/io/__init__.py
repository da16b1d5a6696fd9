"""Files: saved solutions, checkpoints, ParaView output and meshes."""
