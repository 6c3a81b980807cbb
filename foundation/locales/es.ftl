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
password-unchanged = Elige una contraseña distinta de la temporal.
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
change-lead = La contraseña que recibiste es temporal.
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
