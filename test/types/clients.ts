import { Redis as Valkey } from 'iovalkey';
import { HybridCacheModule } from 'nestjs-hybrid-cache';

HybridCacheModule.forRoot({ redis: new Valkey() });
// @ts-expect-error These are node-redis's options.
HybridCacheModule.forRoot({ redis: { socket: { host: 'cache' } } });
