# Lets jobs copy their results into RECTV_OUTPUTS. docker/example.env shows how to add this file.

x-outputs: &outputs
  volumes:
    - type: bind
      source: ${RECTV_OUTPUTS:?set it in .env}
      target: ${RECTV_OUTPUTS:?set it in .env}

services:
  api:
    <<: *outputs
    environment:
      RECTV_OUTPUT_ROOT: ${RECTV_OUTPUTS:?set it in .env}
  gpu-worker: *outputs
  cpu-worker: *outputs
