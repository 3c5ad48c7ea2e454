"""What a scan adds to its result beside the voxels: a fingerprint, its description, its logs."""
