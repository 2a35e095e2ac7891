import {
  Controller,
  Get,
  Inject,
  Module,
  Optional,
  Post,
  Req,
  Res,
  UseGuards,
  VERSION_NEUTRAL,
  type CanActivate,
  type DynamicModule,
  type ModuleMetadata,
  type Type,
} from '@nestjs/common';
import { NoCache } from '../../nest/cache/cached.decorator.js';
import { CacheRegistry } from '../../nest/core/registry.js';
import { SkipRateLimit } from '../../nest/rate-limit/rate-limit.decorator.js';
import { checkNames, toBoolean, toText } from '../../support/checks.js';
import { ConfigurationError } from '../../support/errors.js';
import { AdminRoutes, type AdminRequest, type AdminResponse } from './routes.js';

/** The options of `HybridCacheAdminModule.forRoot`. */
export interface HybridCacheAdminOptions {
  /** Where the page is, behind the app's global prefix. Default `'cache-admin'`. */
  path?: string;
  /** The guards of the page and of each of its routes, as classes or instances. Required. */
  guards: (Type<CanActivate> | CanActivate)[];
  /** Show everything, and change nothing. Default `false`. */
  readOnly?: boolean;
  /** Modules that export what the guards inject. Default none. */
  imports?: ModuleMetadata['imports'];
}

/** A page that shows what the app's caches do on all nodes, deletes entries, unblocks clients and sets modes. */
@Module({})
export class HybridCacheAdminModule {
  /**
   * Mounts the page and the JSON routes behind it.
   *
   * @example
   * ```ts
   * import { HybridCacheAdminModule } from 'nestjs-hybrid-cache/admin';
   *
   * const isOperator = { canActivate: () => process.env.NODE_ENV === 'development' };
   * HybridCacheAdminModule.forRoot({ path: 'admin/cache', guards: [isOperator] });
   * ```
   */
  static forRoot(options: HybridCacheAdminOptions): DynamicModule {
    const given: Partial<HybridCacheAdminOptions> = options ?? {};
    checkNames(
      given,
      ['path', 'guards', 'readOnly', 'imports'],
      'the HybridCacheAdminModule options',
    );
    const { path = 'cache-admin', guards, readOnly = false, imports = [] } = given;
    if (!Array.isArray(guards) || guards.length === 0) {
      throw new ConfigurationError(
        'HybridCacheAdminModule needs `guards`, since its page shows keys and can switch the cache off. Pass a list with the guard that lets only your operators in.',
      );
    }
    const controller = controllerFor(toText(path, 'path'), guards, toBoolean(readOnly, 'readOnly'));
    return { module: HybridCacheAdminModule, imports, controllers: [controller] };
  }
}

/** Its handlers answer by themselves, so that no interceptor or pipe of the app's changes what the page reads. */
function controllerFor(
  path: string,
  guards: HybridCacheAdminOptions['guards'],
  readOnly: boolean,
): Type {
  @Controller({ path, version: VERSION_NEUTRAL })
  @UseGuards(...guards)
  @NoCache()
  @SkipRateLimit()
  class HybridCacheAdminController {
    private readonly routes: AdminRoutes;

    constructor(@Optional() @Inject(CacheRegistry) registry?: CacheRegistry) {
      if (!registry)
        throw new ConfigurationError(
          'HybridCacheAdminModule has no cache to show. Import HybridCacheModule.forRoot() too.',
        );
      this.routes = new AdminRoutes(registry, readOnly);
    }

    @Get()
    page(@Res() response: AdminResponse): void {
      this.routes.sendPage(response);
    }

    @Get('api/:name')
    read(@Req() request: AdminRequest, @Res() response: AdminResponse): Promise<void> {
      return this.routes.answer('read', request, response);
    }

    @Post('api/:name')
    change(@Req() request: AdminRequest, @Res() response: AdminResponse): Promise<void> {
      return this.routes.answer('change', request, response);
    }
  }
  return HybridCacheAdminController;
}
