authentication:
  authenticators:
    - type: wasm
      component: api-key.wasm
      headers: [x-api-key]
      configs:
        # printf %s demo-key | sha256sum. Everyone knows this key: replace it.
        c48a01f49fd0f2cc404bc3cbbc80e91457a3d41bb429a695243de4c61794155c: ada
