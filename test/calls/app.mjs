// Boots one node of a plan's app on Nest: with its decorators, or without the library.
import { Controller, Get, Injectable, Param, Res } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { AbstractGraphQLDriver, Args, GraphQLModule, Query, Resolver } from '@nestjs/graphql';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { graphql } from 'graphql';
import { Observable } from 'rxjs';
import { Methods } from './methods.mjs';
import { here } from './origin.mjs';

const RETURN_TYPES = { async: Promise, observable: Observable, generator: Object };
const returnTypeOf = ({ returns, returnsNullAtOnce }) =>
  returnsNullAtOnce ? Promise : RETURN_TYPES[returns];

/** The decorators of Nest's on the class, on the method, and on its parameters. */
const PLACES = {
  service: () => [Injectable(), [], []],
  route: ({ name, setsHeader }) => [
    Controller(),
    [Get(`${name}/:id`)],
    [Param('id'), ...(setsHeader ? [Res({ passthrough: true })] : [])],
  ],
  resolver: ({ name }) => [Resolver(), [Query(name)], [Args('id')]],
};

function define(methods, method) {
  const { name, place, heir } = method;
  function declare(type, body, stack) {
    const { prototype } = type;
    const [ofClass, ofMethod, ofParameters] = PLACES[place](method);
    const parameters = method.setsHeader ? [Object, Object] : [Object];
    Object.defineProperty(body, 'name', { value: name });
    Object.defineProperty(body, 'length', { value: parameters.length });
    const descriptor = { value: body, writable: true, configurable: true };
    Object.defineProperty(prototype, name, descriptor);
    Reflect.defineMetadata('design:paramtypes', parameters, prototype, name);
    Reflect.defineMetadata('design:returntype', returnTypeOf(method), prototype, name);
    ofParameters.forEach((decorate, index) => decorate(prototype, name, index));
    const decorators = [...ofMethod, ...methods.decoratorsOf(method, stack)];
    const decorated = Reflect.decorate(decorators, prototype, name, descriptor);
    Object.defineProperty(prototype, name, decorated);
    ofClass(type);
    return type;
  }
  const named = (type, prefix) => Object.defineProperty(type, 'name', { value: prefix + name });
  const Base = declare(named(class {}, 'Provider'), methods.bodyOf(method), method.stack);
  if (heir === 'none') return Base;
  const Heir = named(class extends Base {}, 'Heir');
  if (heir === 'inherits') return Heir;
  return declare(Heir, methods.overrideOf(method, Base.prototype[name]), method.heirStack);
}

/** A driver with no server, whose schema is asked directly. */
function graphqlOf(resolvers, onSchema) {
  class Driver extends AbstractGraphQLDriver {
    async start({ schema }) {
      onSchema(schema);
    }
    async stop() {}
  }
  const fields = resolvers.map(({ name }) => `${name}(id: Int): JSON`).join(' ');
  return GraphQLModule.forRoot({ driver: Driver, typeDefs: `scalar JSON type Query {${fields}}` });
}

export async function bootNode(plan, origin, lib, options) {
  const methods = new Methods(plan, origin, lib);
  const types = new Map(plan.methods.map((method) => [method, define(methods, method)]));
  const inPlace = (...places) => plan.methods.filter(({ place }) => places.includes(place));
  const typesIn = (...places) => inPlace(...places).map((method) => types.get(method));
  let schema;
  const resolvers = inPlace('resolver');
  const root = {
    module: class App {},
    imports: [
      ...(lib ? [lib.HybridCacheModule.forRoot(options)] : []),
      ...(resolvers.length > 0 ? [graphqlOf(resolvers, (made) => (schema = made))] : []),
    ],
    controllers: typesIn('route'),
    providers: typesIn('service', 'resolver'),
  };
  const settings = { logger: false, abortOnError: false };
  const hasServer = inPlace('route', 'resolver').length > 0;
  const app = await (hasServer
    ? NestFactory.create(root, new FastifyAdapter(), settings)
    : NestFactory.createApplicationContext(root, settings));
  await app.init();
  if (hasServer) await app.getHttpAdapter().getInstance().ready();
  for (const method of inPlace('service'))
    methods.providers.set(method.name, app.get(types.get(method)));

  const refusal = (status, message) => Object.assign(new Error(message), { status });
  /** The user, by credentials and in a header that means nothing to the library. */
  const headersOf = ({ stack }) => {
    const { user } = here.getStore();
    const hasCredentials = stack.some(({ tells }) => tells === 'credentials');
    return user && { 'x-name': user, ...(hasCredentials && { authorization: user }) };
  };
  const transports = {
    service: ({ name }, arg, manner) => methods.call(name, arg, manner),
    async route(method, id) {
      const request = { url: `/${method.name}/${id}`, headers: headersOf(method) };
      const { statusCode, body, headers } = await app.inject(request);
      if (statusCode !== 200) throw refusal(statusCode, body);
      return { body: body.startsWith('{') ? JSON.parse(body) : body, header: headers['x-row'] };
    },
    async resolver(method, id) {
      const { name } = method;
      const headers = { tenant: here.getStore().tenant, ...headersOf(method) };
      const contextValue = { req: { headers, ip: '::1' } };
      const source = `{ ${name}(id: ${id}) }`;
      const { data, errors: [error] = [] } = await graphql({ schema, source, contextValue });
      if (!error) return data[name];
      throw refusal(error.extensions.status ?? error.originalError?.status, error.message);
    },
  };
  return {
    methods,
    cache: lib && app.get(lib.CacheService),
    call(method, arg, manner) {
      if (method.place !== 'service') origin.noteEntry(method.name);
      return transports[method.place](method, arg, manner);
    },
    close: () => app.close(),
  };
}
