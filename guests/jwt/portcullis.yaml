authentication:
  authenticators:
    - type: wasm
      component: jwt.wasm
      headers: [authorization]
      allowHosts: ["${ISSUER}"]
      configs:
        keys: ${ISSUER}/jwks
        issuer: ${ISSUER}
        audience: ${AUDIENCE}
      attributeHeaders: {email: X-User-Email, scopes: X-User-Scopes}
