# The proxies whose X-Forwarded-For names the client. Keep them out of the networks below: a request for which a
# proxy names no client comes from the proxy's own address.
trustedProxies: [127.0.0.1]
authentication:
  authenticators:
    - type: wasm
      component: trusted-network.wasm
      configs:
        10.1.0.0/16: batch-jobs
        10.1.2.0/24: monitoring
        fd00::/8: office
