# Shaped like DataHub's application.yaml. Outside `authentication:` is what only Spring can resolve.
path-mappings:
  "/": ""
spring.application.name: ${NEVER_SET}
cache:
  password: ${CACHE_PASSWORD:#{null}} # a Spring expression
  size: ${CACHE)SIZE:500}
  unclosed: ${CACHE_TTL:5
  key: "#{systemEnvironment['CACHE_KEY'] ?: 'none'}"
  version: "${CACHE_VERSION:@version@}"

authentication:
  enabled: ${METADATA_SERVICE_AUTH_ENABLED:true}
  excludedPaths: /schema-registry/*,/health,/config
  enforceExistenceEnabled: ${NEVER_SET_EITHER:true}
  logAuthenticatorExceptions: false
  aKeyOfALaterRelease: ${NEVER_SET}
  systemClientId: ${DATAHUB_SYSTEM_CLIENT_ID:__datahub_system}
  systemClientSecret: ${DATAHUB_SYSTEM_CLIENT_SECRET:JohnSnowKnowsNothing}
  sessionTokenDurationMs: ${SESSION_MS:${OLDER_SESSION_MS:7200000}}
  tokenService:
    signingKey: &key ${DATAHUB_TOKEN_SERVICE_SIGNING_KEY:WnEdIeTG/VVCLQqGwC/BAkqyY0k+H8NEAtWGejrBI94=}
    salt: &salt ${DATAHUB_TOKEN_SERVICE_SALT:ohDVbJBvHHVJh9S/UA4BYF9COuNnqqVhr9MLKEGXk1O=}
    issuer: ${TOKEN_ISSUER:a-metadata-service}
    signingAlgorithm: ${TOKEN_ALGORITHM:HS256}
  accessTokens:
    allowNoExpiry: ${ALLOW_NO_EXPIRY:false}
    allowedDurations: ${ALLOWED_DURATIONS:PT1H,P1D,P30D}
  authenticators:
    - type: com.datahub.authentication.authenticator.DataHubTokenAuthenticator
      configs:
        signingKey: *key
        salt: *salt
    - type: com.datahub.authentication.authenticator.HealthStatusAuthenticator
    - type: com.datahub.authentication.authenticator.DataHubOAuthAuthenticator
      configs:
        enabled: ${OAUTH_ENABLED:false}
        trustedIssuers: ${OAUTH_ISSUERS:}
        allowedAudiences: ${OAUTH_AUDIENCES:}
        jwksUri: ${OAUTH_JWKS_URI:}
        discoveryUri: ${OAUTH_DISCOVERY_URI:}
        userIdClaim: ${OAUTH_CLAIM:sub}
        algorithm: ${OAUTH_ALGORITHM:RS256}
    - type: com.datahub.authentication.authenticator.DataHubGuestAuthenticator
      configs:
        enabled: ${GUEST_ENABLED:false}
        guestUser: ${GUEST_USER:guest}
