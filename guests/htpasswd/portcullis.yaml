authentication:
  authenticators:
    - type: wasm
      component: htpasswd.wasm
      headers: [authorization]
      configs:
        users: ${file:users.htpasswd}
