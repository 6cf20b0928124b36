authentication:
  authenticators:
    - type: wasm
      component: introspection.wasm
      headers: [authorization]
      allowHosts: ["${ISSUER}"]
      configs:
        endpoint: ${ISSUER}/token/introspection
        clientId: portcullis
        clientSecret: ${CLIENT_SECRET}
      limits: {timeout: 3s}
      # A token that the issuer revokes works for this much longer.
      cache: 30s
