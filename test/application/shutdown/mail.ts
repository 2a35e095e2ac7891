import { BullModule, getQueueToken, Processor, WorkerHost } from '@nestjs/bullmq';
import { Inject, Module } from '@nestjs/common';
import { CacheService, HybridCacheModule, LockService } from 'nestjs-hybrid-cache';

/** Its job goes on only once BullMQ has begun to drain the worker. */
@Processor('mail')
class Mailer extends WorkerHost {
  onStart = () => {};
  outcome: unknown;

  constructor(
    @Inject(CacheService) private readonly cache,
    @Inject(LockService) private readonly locks,
  ) {
    super();
  }

  async process() {
    const draining = new Promise((resolve) => this.worker.once('closing', resolve));
    this.onStart();
    await draining;
    const { synced } = await this.cache.delete('outbox');
    this.outcome = { synced, lock: await this.locks.withLock('mail', () => 'held').catch(String) };
  }
}

@Module({ imports: [BullModule.registerQueue({ name: 'mail' })], providers: [Mailer] })
class MailModule {}

/** `order` names the modules, as in `'bull feature cache'`. */
export function importsOf(order, port, options) {
  const modules = {
    bull: BullModule.forRoot({
      connection: { host: '127.0.0.1', port },
      prefix: options.keyPrefix,
    }),
    feature: MailModule,
    cache: HybridCacheModule.forRoot(options),
  };
  return order.split(' ').map((name) => modules[name]);
}

/** Closes the app while a job runs, and returns what the job made of it. */
export async function closeDuringJob(app) {
  const mailer = app.get(Mailer);
  const started = new Promise((resolve) => (mailer.onStart = resolve));
  await app.get(getQueueToken('mail')).add('send', {});
  await started;
  await app.close();
  return mailer.outcome;
}
