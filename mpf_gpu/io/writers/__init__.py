"""Writers of the volumes and result.json, and the folder that holds them."""
