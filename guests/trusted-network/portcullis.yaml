# Only behind a proxy that overwrites X-Real-IP.
authentication:
  authenticators:
    - type: wasm
      component: trusted-network.wasm
      headers: [x-real-ip]
      configs:
        10.1.0.0/16: batch-jobs
        10.1.2.0/24: monitoring
        fd00::/8: office
