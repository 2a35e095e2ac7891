import { ApolloDriver } from '@nestjs/apollo';
import { GraphQLModule } from '@nestjs/graphql';
import { CacheService } from 'nestjs-hybrid-cache';
import { startApp, startContext } from '../support/apps.js';
import { recordingLogger } from '../support/world.js';

/** An app, its cache, and the warnings that the cache has logged. With a platform it listens. */
export async function start({ platform, options, ...metadata }: any) {
  const logger = recordingLogger();
  const all = { ...metadata, options: { logger, ...options } };
  const started: any = platform ? await startApp(platform, all) : { app: await startContext(all) };
  return {
    ...started,
    cache: started.app.get(CacheService),
    warnings: () => logger.lines.filter((line) => line.startsWith('warn')),
  };
}

export async function startGraphQL({
  typeDefs,
  driver = ApolloDriver,
  graphql,
  imports = [],
  ...metadata
}: any) {
  const started = await start({
    platform: 'Express',
    imports: [GraphQLModule.forRoot({ driver, typeDefs, ...graphql }), ...imports],
    ...metadata,
  });
  async function query(source, headers = {}) {
    const { json } = await started.call('/graphql', headers, 'POST', { query: source });
    if (json.errors) throw new Error(json.errors[0].message);
    return json.data;
  }
  return { ...started, query };
}

/** Gives the answers for each of the items, one after another. */
export async function eachOf(items, ask) {
  const answers = [];
  for (const item of items) answers.push(await ask(item));
  return answers;
}
