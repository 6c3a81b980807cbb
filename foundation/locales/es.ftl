## Errores

error-title = No se ha podido completar
error-missing-title = Página no encontrada
error-missing = No hay nada en esta dirección. Revisa el enlace e inténtalo de nuevo.
error-busy-title = Demasiados intentos
error-busy = Espera un minuto e inténtalo de nuevo.
error-ours-title = Algo ha salido mal
error-ours = El fallo es nuestro. Inténtalo de nuevo en un momento.
error-reference = Referencia:
error-csrf = El formulario ha caducado o tu navegador bloquea las cookies. Vuelve atrás, recarga la página e inténtalo de nuevo.
error-request-expired = Este inicio de sesión ha caducado. Vuelve a la aplicación y empieza de nuevo.
error-client = La aplicación no está registrada aquí: falta su client_id o es desconocido.
error-redirect = Falta el redirect_uri de la aplicación o no está registrado para ella.

## Campos

field-email = Correo electrónico
field-password = Contraseña
field-new-password = Nueva contraseña
field-workspace = Espacio de trabajo
password-hint = Al menos { $min } caracteres. Unas palabras sin relación entre sí funcionan bien.
password-too-short = Usa al menos { $min } caracteres.
password-too-long = Usa como máximo { $max } caracteres.
password-unchanged = Elige una contraseña distinta de la actual.
password-wrong = La contraseña no es correcta.

## Inicio de sesión

login-title = Inicia sesión
login-to = Inicia sesión en { $workspace }
login-console = Inicia sesión en la consola
login-submit = Iniciar sesión
login-failed = El correo electrónico o la contraseña no son correctos.
login-name-workspace = Entrar en un espacio de trabajo concreto
login-workspace-hint = El nombre corto que figura en la dirección de tu espacio o en tu invitación.
login-other-account = Usar otra cuenta
signed-in-title = Has iniciado sesión
signed-in-as = Sesión iniciada como { $email }
signed-in-next = Abre la aplicación para continuar.
sign-out = Cerrar sesión
open-application = Abrir la aplicación
pick-title = Elige un espacio de trabajo
no-access-title = Sin acceso
no-access-member = Esta cuenta no pertenece a ese espacio de trabajo. Si te han invitado, abre primero el enlace de la invitación.
no-access-none = Esta cuenta no tiene ningún espacio de trabajo activo. Pide una invitación a tu administrador.
no-access-inactive = Este espacio de trabajo no está disponible en este momento. Contacta con tu administrador.
change-title = Elige tu propia contraseña
change-temporary = La contraseña que recibiste es temporal.
change-submit = Guardar y continuar

## Invitaciones

invitation-title = Únete a { $workspace }
invitation-admin-title = Configura tu cuenta de administración
invitation-choose = Elige una contraseña para terminar de configurar tu cuenta.
invitation-existing = Ya tienes una cuenta. Su contraseña no cambia.
invitation-confirm = Ya tienes una cuenta. Escribe su contraseña para confirmar que es tuya.
invitation-submit = Aceptar la invitación
invitation-admin-submit = Guardar y abrir la consola
invitation-gone = Este enlace ya se ha usado o ha caducado. Si ya elegiste una contraseña, inicia sesión con ella. Si no, pide una nueva invitación.
invitation-done-title = Te damos la bienvenida a { $workspace }
invitation-done = Tu cuenta está lista. Inicia sesión en la aplicación como { $email }.
mail-invitation-subject = Te han invitado a { $workspace }
mail-invitation-lead = Te han invitado a un espacio de trabajo.
mail-workspace = Espacio de trabajo: { $workspace }
mail-invitation-expiry = El enlace sirve una sola vez y caduca en { $days } días. Si no lo esperabas, ignora este mensaje.

## Pago

payment-title = Plan y pago
payment-plan = Plan
payment-trial = Prueba hasta el
payment-invoices-to = Las facturas se envían a
payment-pay = Pagar ahora
payment-check = Ya he pagado; comprobar de nuevo
payment-manage = Gestionar tarjeta, plan y facturas
payment-by-stripe = Los pagos los procesa Stripe. Nunca vemos tu tarjeta.
payment-manual = Recibes tus facturas directamente.
payment-cancelled = La suscripción se ha cancelado.
payment-unreachable = No se puede contactar con el proveedor de pagos. Inténtalo de nuevo en unos minutos.
payment-deadline = Si no se paga antes del { $time } se suspenderá el espacio de trabajo.
portal-admins-only = Esta página es para los administradores del espacio de trabajo.
mail-payment-notified-subject = Hay un pago pendiente de { $workspace }
mail-payment-notified = Hay un pago pendiente.
mail-payment-warned-subject = { $workspace } se suspenderá pronto
mail-payment-warned = El pago sigue pendiente.
mail-payment-suspended-subject = Se ha suspendido { $workspace }
mail-payment-suspended = El espacio de trabajo se ha suspendido porque hay un pago pendiente.
mail-payment-lifts = No se ha borrado nada, y al pagar se levanta esta suspensión.

## Accounts and second factors

continue = Continuar
language-name = Español
role-admin = Administrador
role-user = Miembro
field-name = Nombre
field-language = Idioma de tus correos
field-code = Código
field-current-password = Contraseña actual
email-invalid = Escribe una dirección de correo.
password-classes = Combina al menos { $count } de estos: minúsculas, mayúsculas, números, otros caracteres.
login-throttled = Demasiados intentos fallidos. Vuelve a intentarlo en 15 minutos.
change-weak = Tu espacio de trabajo exige una contraseña más segura.
change-old = Tu contraseña ha caducado.
code-title = Confirma que eres tú
code-lead = Escribe el código de tu aplicación de autenticación o un código de recuperación.
code-wrong = Ese código no es correcto o ya se ha usado.
enrol-title = Configura una aplicación de autenticación
enrol-required = Esta cuenta debe tener un segundo factor.
enrol-lead = Escanea la imagen con la aplicación y escribe el código que muestre.
enrol-open = Abrir en una aplicación de autenticación
enrol-key = O escribe esta clave en la aplicación:
recovery-title = Guarda tus códigos de recuperación
recovery-lead = Cada uno sustituye una vez a tu segundo factor. No volverán a mostrarse.
passkey-use = Usar una llave de acceso
passkey-add = Añadir una llave de acceso
passkey-stopped = Tu dispositivo no ha dado ninguna llave de acceso. Inténtalo de nuevo.
passkey-refused = Esa llave de acceso no vale aquí. Vuelve atrás y prueba de otra forma.
account-title = Tu cuenta
account-console = Volver a la consola
account-saved = Guardado.
account-profile = Perfil
account-save = Guardar el perfil
account-change-password = Cambiar la contraseña
account-password-ends = Al cambiarla se cierran tus demás sesiones.
account-factors = Segundos factores
account-app = Aplicación de autenticación
account-passkey = Llave de acceso
account-set-up = Configurar
account-remove = Quitar
account-codes-left = Códigos de recuperación restantes: { $count }
account-renew-codes = Generar códigos nuevos
account-mfa-off = Tu espacio de trabajo no usa segundos factores.
account-sign-ins = Tus sesiones abiertas
account-this-browser = Este navegador
account-end = Cerrar esta sesión
account-workspaces = Espacios de trabajo
mail-alert-subject = Nuevo inicio de sesión en tu cuenta
mail-alert-lead = Alguien ha iniciado sesión en tu cuenta desde un dispositivo o una red nuevos.
mail-alert-action = Revisar tus sesiones
mail-alert-advice = Si no has sido tú, cambia tu contraseña ahora.
mail-admin-lead = Te han invitado a administrar el sistema.

## Getting back in

link-gone = Este enlace ya se ha usado o ha caducado. Pide uno nuevo.
forgot-link = ¿Has olvidado tu contraseña?
forgot-title = Restablece tu contraseña
forgot-lead = Te enviaremos un enlace para elegir una nueva.
forgot-submit = Enviar el enlace
forgot-sent = Si esa dirección tiene una cuenta, el enlace va de camino. Vale durante una hora.
forgot-back = Volver al inicio de sesión
reset-title = Elige una contraseña nueva
mail-reset-lead = Alguien ha pedido restablecer tu contraseña.
mail-reset-advice = El enlace vale una vez, durante una hora. Si no lo has pedido, ignora este mensaje.
locked-title = Tu cuenta está bloqueada
locked-lead = Tres códigos incorrectos han bloqueado la cuenta. Te hemos enviado un enlace para desbloquearla.
locked-again = Enviar el enlace otra vez
unlock-title = Desbloquea tu cuenta
unlock-submit = Desbloquear la cuenta
mail-unlock-lead = Alguien ha escrito tu contraseña y después tres códigos incorrectos.
mail-unlock-advice = El enlace vale durante { $hours } horas. Si no has sido tú, restablece antes tu contraseña.
register-title = Confirma tu dirección
register-lead = Escribe la contraseña con la que te has registrado.
mail-register-lead = Alguien se ha registrado con esta dirección.
mail-register-advice = El enlace vale durante { $hours } horas. Si ya tienes una cuenta, conserva su contraseña. Si no te has registrado, ignora este mensaje.

## Devices and signing out

device-title = Conecta un dispositivo
device-code = El código de tu dispositivo
device-unknown = Ese código no es correcto o ha caducado.
device-ask = { $client } pide actuar en tu nombre. Permítelo solo si lo has iniciado tú y tu dispositivo muestra este código.
device-allow = Permitir
device-deny = Denegar
device-done = Tu dispositivo está conectado
device-denied = Se ha rechazado el dispositivo
device-close = Puedes cerrar esta página.
logout-title = ¿Quieres cerrar la sesión?
signed-out-title = Has cerrado la sesión
signed-out-lead = Abre la aplicación para volver a iniciar sesión.
error-hint = El id_token_hint de la aplicación no es un token de identidad que le hayamos dado.
error-logout-redirect = El post_logout_redirect_uri de la aplicación no está registrado.

## Inicio de sesión único

yes = Sí
no = No
field-username = Nombre de usuario
field-domain = Dominio
field-role = Rol
field-groups = Grupos
sso-find = Continuar con inicio de sesión único
sso-none = No encontramos ningún inicio de sesión único. Escribe tu correo de trabajo o indica abajo tu espacio de trabajo.
sso-continue = Continuar con { $provider }
sso-admins = Administradores: iniciar sesión con contraseña
sso-required = Tu espacio de trabajo exige el inicio de sesión único.
sso-sign-in = Inicia sesión con { $provider }
sso-wrong = El nombre de usuario o la contraseña no son correctos.
sso-other-way = Iniciar sesión de otra forma
sso-code-lead = Escribe el código de tu aplicación de autenticación.
sso-failed-title = No se pudo iniciar tu sesión
sso-failed = El inicio de sesión con { $provider } no funcionó. Inténtalo de nuevo o muestra esta página a tu administrador.
sso-unreachable = { $provider } no está disponible en este momento. Inténtalo de nuevo en unos minutos.
sso-link-title = Conecta tu cuenta
sso-link-lead = Ya tienes una cuenta aquí. Escribe su contraseña solo esta vez y, en adelante, { $provider } te dará acceso a este espacio de trabajo.
sso-link-code = Escribe de nuevo la contraseña, con un código de tu aplicación de autenticación o uno de recuperación.
sso-link-submit = Conectar y continuar
sso-own-factor = Tu espacio de trabajo exige un segundo factor. Inicia sesión con tu contraseña, configúralo en tu cuenta y vuelve a intentarlo.
sso-test-passed = La conexión funciona
sso-test-failed = La prueba de inicio de sesión falló
sso-test-lead = Esto fue una prueba de { $provider } nada más. No se inició ninguna sesión ni se creó ningún usuario.
sso-test-user = El usuario que resultaría
sso-test-received = Lo que envió el proveedor
sso-test-subject = Sujeto
sso-test-mfa = Segundo factor
