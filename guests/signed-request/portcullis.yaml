authentication:
  authenticators:
    - type: wasm
      component: signed-request.wasm
      headers: [x-signature]
      configs:
        secrets:
          ada: ${ADA_SECRET}
