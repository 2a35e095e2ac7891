import { Controller, Get, Header } from '@nestjs/common';
import { HealthCheck, HealthCheckService, type HealthCheckResult } from '@nestjs/terminus';
import { CacheService, HybridCacheHealthIndicator } from 'nestjs-hybrid-cache';
import { registerCacheMetrics } from 'nestjs-hybrid-cache/prometheus';
import { Registry } from 'prom-client';

@Controller()
export class MonitoringController {
  private readonly registry = new Registry();

  constructor(
    cache: CacheService,
    private readonly health: HealthCheckService,
    private readonly cacheHealth: HybridCacheHealthIndicator,
  ) {
    registerCacheMetrics(cache, { registry: this.registry });
  }

  @Get('metrics')
  @Header('Content-Type', Registry.PROMETHEUS_CONTENT_TYPE)
  metrics(): Promise<string> {
    return this.registry.metrics();
  }

  @Get('health')
  @HealthCheck()
  check(): Promise<HealthCheckResult> {
    return this.health.check([() => this.cacheHealth.check()]);
  }
}
