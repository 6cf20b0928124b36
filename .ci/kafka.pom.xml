<project xmlns="http://maven.apache.org/POM/4.0.0">
  <!-- Only a list of the jars that the tests' Kafka broker needs. -->
  <modelVersion>4.0.0</modelVersion>
  <groupId>portcullis</groupId>
  <artifactId>test-broker</artifactId>
  <version>0</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka_2.13</artifactId>
      <version>4.4.0</version>
    </dependency>
  </dependencies>
</project>
